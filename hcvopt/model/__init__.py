"""Problems, their expressions and their graph. Knows no solver."""
