from tilerestore.cli import main

main()
