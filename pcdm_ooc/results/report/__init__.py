"""Write report.html, which explains a model to someone who did not fit it."""
