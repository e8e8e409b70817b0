"""Each quantity from the transforms in `images`."""
