from momentlab.cli import main

raise SystemExit(main())
