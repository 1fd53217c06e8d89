"""The simulated world, the device emulators, the engines and the rig."""
