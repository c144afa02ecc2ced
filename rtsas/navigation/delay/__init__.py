"""The delays between redundant phase centres, and the surge."""
