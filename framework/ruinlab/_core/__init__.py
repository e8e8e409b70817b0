"""The framework behind the names that `ruinlab` exports."""
