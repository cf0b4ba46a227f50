"""Update rules. Each Trainer step is one evaluation, so a line search is a rule that remembers its base."""
