from gpu_rfd.cli import main

main()
