version: v2
lint:
  use:
    - STANDARD
    - COMMENTS
  except:
    # The folder follows the Python import path, banditfleet.proto.v1.
    - PACKAGE_DIRECTORY_MATCH
