"""The napari front end: Qt controls and layers that show a workbench's session.
The only folder that imports Qt. It keeps no state that decides anything."""
