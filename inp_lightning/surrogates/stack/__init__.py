"""The default surrogate: a stack of components, weighed by cross-validation. See docs/methods.md."""
