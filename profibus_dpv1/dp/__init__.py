"""DP-V0 and DP-V1 for any slave: frames, services and a master for the bench."""
