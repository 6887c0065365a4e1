"""What crosses the network: encodings, channels and credentials."""
