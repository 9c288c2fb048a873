"""The studies, figures and claims of five papers on hepatitis C, a file each."""
