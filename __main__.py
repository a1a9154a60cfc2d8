from fsoharq.testbed.cli import main

main()
