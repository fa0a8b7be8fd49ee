"""What a fitted model says of new inputs."""
