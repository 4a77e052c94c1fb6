"""What the scripts share: options and tables, figures, and the problems that they measure on."""
