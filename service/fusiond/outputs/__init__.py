"""What is made of estimates: summaries, alarms and the revised record. It has no socket and no clock."""
