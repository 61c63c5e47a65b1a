"""The physics: a file and a formula for each term. ``build.py`` makes a model's terms."""
