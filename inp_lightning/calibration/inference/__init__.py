"""From a likelihood to posterior draws or point estimates."""
