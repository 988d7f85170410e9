"""The linear score, and the estimates that follow from one."""
