from jsem.cli import main

raise SystemExit(main())
