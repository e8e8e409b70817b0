"""What several families of built-ins use."""
