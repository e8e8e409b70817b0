"""What everything else uses: errors, limits and progress."""
