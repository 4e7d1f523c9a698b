from napari_laueot.cli import main

main()
