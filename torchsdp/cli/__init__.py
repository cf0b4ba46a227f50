"""The torchsdp command, and what it shares with the scripts. Parsing arguments imports nothing slow."""
