"""What a site lets jobs read, as its own `dfal-policy.yaml` says, and its log of them."""
