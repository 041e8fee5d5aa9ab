"""The one loop that runs a forecast or a filter, and the filters."""
