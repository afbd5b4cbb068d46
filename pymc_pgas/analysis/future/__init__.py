"""What a forecast needs beside the paths: future data, and the states of trends."""
