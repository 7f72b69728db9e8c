from emgd.cli import main

main()
