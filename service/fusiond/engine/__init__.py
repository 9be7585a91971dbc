"""Worker and Centre: readings and the time in, packets and estimates out. No socket, no clock."""
