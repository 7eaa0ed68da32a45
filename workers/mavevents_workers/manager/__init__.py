"""The processes of `mavevents up`: the supervisor of the four workers, their launcher, and the embedded Redis."""
