from mortfast.cli import main

main()
