"""Post-mission processing of repeat passes and circles.

"The paper" is Marston and Kennedy 2016, and "the report" is their report to SERDP, MR-2439.
"""
