"""`dfal site run`: dials the service, and answers its requests from the folder's tables."""
