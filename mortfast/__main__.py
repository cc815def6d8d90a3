from mortfast.cli.app import main

main()
