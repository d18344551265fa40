"""Tables as text, HTML and LaTeX, and what all plots share."""
