"""What hides one site's figures from the service: masks on its sums, and seals on its iterates."""
