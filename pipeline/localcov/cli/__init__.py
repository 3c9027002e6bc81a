"""The command line. Each command is made from a public function."""
