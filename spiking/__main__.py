from spiking.command import main

main()
