"""Read off the expressions of a model the special form that a method needs."""
