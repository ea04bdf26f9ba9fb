BEGIN TRANSACTION;
CREATE TABLE events (
        job TEXT NOT NULL REFERENCES jobs (id) ON DELETE CASCADE,
        id INTEGER NOT NULL,
        name TEXT NOT NULL,
        data TEXT NOT NULL,
        PRIMARY KEY (job, id)
    ) WITHOUT ROWID;
INSERT INTO "events" VALUES('3d1f6cfc634b62ac',1,'state','{"id":"3d1f6cfc634b62ac","state":"queued","status":null,"error":null}');
INSERT INTO "events" VALUES('3d1f6cfc634b62ac',2,'state','{"id":"3d1f6cfc634b62ac","state":"running","status":null,"error":null}');
INSERT INTO "events" VALUES('3d1f6cfc634b62ac',3,'network','{"nodes":[{"name":"north","host":0,"placement":{}},{"name":"east","host":0,"placement":{}},{"name":"south","host":0,"placement":{}}],"edges":[[0,1],[0,2],[1,2]],"edge_count":3}');
INSERT INTO "events" VALUES('3d1f6cfc634b62ac',4,'progress','{"round":4,"outer_iteration":4,"objective":0.3418434203104825,"gap":0.09860522826642742,"consensus_violation":0.031196069779389952,"messages":102,"bytes":8550,"seconds":2.8842667409999194,"stage":null}');
INSERT INTO "events" VALUES('3d1f6cfc634b62ac',5,'progress','{"round":16,"outer_iteration":16,"objective":0.34115644959243874,"gap":0.0003187450238235634,"consensus_violation":0.00009675892725923608,"messages":201,"bytes":13782,"seconds":2.887973986000361,"stage":null}');
INSERT INTO "events" VALUES('3d1f6cfc634b62ac',6,'progress','{"round":24,"outer_iteration":24,"objective":0.34115644216312047,"gap":1.4486480353070874e-6,"consensus_violation":7.3200302889508665e-6,"messages":273,"bytes":17670,"seconds":2.922323851999863,"stage":null}');
INSERT INTO "events" VALUES('3d1f6cfc634b62ac',7,'progress','{"round":28,"outer_iteration":28,"objective":0.34115644216302893,"gap":1.3539062315715e-8,"consensus_violation":6.720372271723705e-8,"messages":318,"bytes":20214,"seconds":2.9260133059997315,"stage":null}');
INSERT INTO "events" VALUES('3d1f6cfc634b62ac',8,'progress','{"round":36,"outer_iteration":36,"objective":0.34115644216302843,"gap":9.777456622117597e-10,"consensus_violation":8.728666531821424e-9,"messages":390,"bytes":24102,"seconds":2.927185045000442,"stage":null}');
INSERT INTO "events" VALUES('3d1f6cfc634b62ac',9,'progress','{"round":40,"outer_iteration":40,"objective":0.3411564421630284,"gap":8.101428972118185e-10,"consensus_violation":3.7425738830021074e-9,"messages":432,"bytes":26382,"seconds":2.9278231079997568,"stage":null}');
INSERT INTO "events" VALUES('3d1f6cfc634b62ac',10,'progress','{"round":44,"outer_iteration":44,"objective":0.34115644216302843,"gap":1.8757773112554332e-10,"consensus_violation":1.5475442727746246e-9,"messages":474,"bytes":28710,"seconds":2.9284162929998274,"stage":null}');
INSERT INTO "events" VALUES('3d1f6cfc634b62ac',11,'state','{"id":"3d1f6cfc634b62ac","state":"finished","status":"converged","error":null}');
INSERT INTO "events" VALUES('3d1f6cfc634b62ac',12,'result','');
INSERT INTO "events" VALUES('4808a4d03037e0e6',1,'state','{"id":"4808a4d03037e0e6","state":"queued","status":null,"error":null}');
INSERT INTO "events" VALUES('551e6c6d39b97a13',1,'state','{"id":"551e6c6d39b97a13","state":"queued","status":null,"error":null}');
INSERT INTO "events" VALUES('551e6c6d39b97a13',2,'state','{"id":"551e6c6d39b97a13","state":"running","status":null,"error":null}');
INSERT INTO "events" VALUES('551e6c6d39b97a13',3,'network','{"nodes":[{"name":"north","host":0,"placement":{}},{"name":"east","host":0,"placement":{}},{"name":"south","host":0,"placement":{}}],"edges":[[0,1],[0,2],[1,2]],"edge_count":3}');
INSERT INTO "events" VALUES('551e6c6d39b97a13',4,'progress','{"round":1,"outer_iteration":0,"objective":0.6502243442333915,"gap":0.3583427811905337,"consensus_violation":0.32212859792889853,"messages":84,"bytes":7743,"seconds":0.15940957900056674,"stage":null}');
INSERT INTO "events" VALUES('551e6c6d39b97a13',5,'notice','{"kind":"suspended","message":"the service is stopping; the job will go on from its last checkpoint","nodes":[]}');
INSERT INTO "events" VALUES('5c0308393b14056e',1,'state','{"id":"5c0308393b14056e","state":"queued","status":null,"error":null}');
INSERT INTO "events" VALUES('5c0308393b14056e',2,'state','{"id":"5c0308393b14056e","state":"running","status":null,"error":null}');
INSERT INTO "events" VALUES('5c0308393b14056e',3,'network','{"nodes":[{"name":"north","host":0,"placement":{}},{"name":"east","host":0,"placement":{}},{"name":"south","host":0,"placement":{}}],"edges":[[0,1],[0,2],[1,2]],"edge_count":3}');
INSERT INTO "events" VALUES('5c0308393b14056e',4,'state','{"id":"5c0308393b14056e","state":"failed","status":null,"error":{"kind":"input","message":"node ''north'' (uploaded file): there is no column ''z'', which ''target'' names; if the file has no header, give ''columns''"}}');
CREATE TABLE jobs (
        position INTEGER PRIMARY KEY,
        id TEXT NOT NULL UNIQUE,
        record TEXT NOT NULL,
        idempotency_key TEXT UNIQUE,
        fingerprint TEXT NOT NULL,
        datasets TEXT NOT NULL,
        starts INTEGER NOT NULL DEFAULT 0
    );
INSERT INTO "jobs" VALUES(1,'3d1f6cfc634b62ac','{"id":"3d1f6cfc634b62ac","state":"finished","name":"finished","created":"2026-12-21T07:43:47.372250Z","started":"2026-12-21T07:43:47.379225Z","ended":"2026-12-21T07:43:50.312978Z","status":"converged","error":null,"cancel_requested":false,"progress":{"round":44,"outer_iteration":44,"objective":0.34115644216302843,"gap":1.8757773112554332e-10,"consensus_violation":1.5475442727746246e-9,"messages":474,"bytes":28710,"seconds":2.9284162929998274,"stage":null},"notice":null}','kept','055c12ef1ec83eff9c47308027428d51786e1c6cd7c47b81cbfd8648c0fcaf7f','["17f9d35d50e45fdaa886bdf9c39f45df", "300c5fac73890a88e8cfc381eb29185f", "c035095092fbaf829a362622c2e60ce8"]',1);
INSERT INTO "jobs" VALUES(2,'5c0308393b14056e','{"id":"5c0308393b14056e","state":"failed","name":"failed","created":"2026-12-21T07:43:50.354429Z","started":"2026-12-21T07:43:50.368364Z","ended":"2026-12-21T07:43:50.377153Z","status":null,"error":{"kind":"input","message":"node ''north'' (uploaded file): there is no column ''z'', which ''target'' names; if the file has no header, give ''columns''"},"cancel_requested":false,"progress":null,"notice":null}',NULL,'','["17f9d35d50e45fdaa886bdf9c39f45df", "300c5fac73890a88e8cfc381eb29185f", "c035095092fbaf829a362622c2e60ce8"]',1);
INSERT INTO "jobs" VALUES(3,'551e6c6d39b97a13','{"id":"551e6c6d39b97a13","state":"running","name":"running","created":"2026-12-21T07:43:51.381874Z","started":"2026-12-21T07:43:51.388795Z","ended":null,"status":null,"error":null,"cancel_requested":false,"progress":{"round":1,"outer_iteration":0,"objective":0.6502243442333915,"gap":0.3583427811905337,"consensus_violation":0.32212859792889853,"messages":84,"bytes":7743,"seconds":0.15940957900056674,"stage":null},"notice":{"kind":"suspended","message":"the service is stopping; the job will go on from its last checkpoint","nodes":[]}}',NULL,'','["17f9d35d50e45fdaa886bdf9c39f45df", "300c5fac73890a88e8cfc381eb29185f", "c035095092fbaf829a362622c2e60ce8"]',0);
INSERT INTO "jobs" VALUES(4,'4808a4d03037e0e6','{"id":"4808a4d03037e0e6","state":"queued","name":"queued","created":"2026-12-21T07:43:51.415147Z","started":null,"ended":null,"status":null,"error":null,"cancel_requested":false,"progress":null,"notice":null}',NULL,'','["17f9d35d50e45fdaa886bdf9c39f45df", "300c5fac73890a88e8cfc381eb29185f", "c035095092fbaf829a362622c2e60ce8"]',0);
COMMIT;
PRAGMA user_version = 1;
