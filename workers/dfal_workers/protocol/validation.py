"""What `validate` asks of the sites."""
