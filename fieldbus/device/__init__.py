"""The one API for every device on every link, and the safety rules that it keeps."""
