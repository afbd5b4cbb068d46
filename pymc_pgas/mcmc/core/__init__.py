"""What all model families share: updates and their combinators, rules, and the warm-up."""
