"""Questions asked backwards: which value of a field meets a target, which is best, and how much each matters."""
