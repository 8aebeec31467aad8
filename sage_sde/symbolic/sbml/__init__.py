"""Read a model in the Systems Biology Markup Language."""
