"""What each stage runs: certmpc's files, libraries and the cross-compiler. docs/upgrading.md explains it to users."""
