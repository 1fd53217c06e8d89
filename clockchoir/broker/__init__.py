"""The connection to the broker, its limits, credentials, and Mosquitto's configuration."""
