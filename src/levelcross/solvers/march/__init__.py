"""The march from level zero upward, for problems in which no level depends on a higher one."""
