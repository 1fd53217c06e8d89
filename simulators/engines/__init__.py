"""The controller in virtual time: as the services' own cores, or as one linear system."""
