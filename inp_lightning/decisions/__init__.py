"""From a surrogate and a posterior to a choice: policies compared, and the best one found."""
