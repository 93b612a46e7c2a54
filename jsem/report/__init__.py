"""Text tables, JSON and plots of plain frames. Nothing here knows a model family."""
