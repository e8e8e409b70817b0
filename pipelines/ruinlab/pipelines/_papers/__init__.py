"""The tables and figures of the papers that ruinlab implements, computed afresh."""
