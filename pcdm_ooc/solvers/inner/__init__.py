"""The problem on some of its columns, in memory, for the methods that choose those columns."""
