"""What goes over MQTT: messages, topics, modes, events, and the checks on senders."""
