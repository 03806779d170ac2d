"""From many fits to one conclusion: model sets, tests, profiles, bootstraps and goodness of fit."""
