"""Working backwards from measurements of the outputs to the inputs."""
