from rksv.cli import main

main(prog_name="rksv")
