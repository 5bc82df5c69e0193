"""The compiler's intermediate representations: tensor networks, loops and scalar steps."""
