"""Reading and writing files. Works on text and tables, and knows no problem."""
